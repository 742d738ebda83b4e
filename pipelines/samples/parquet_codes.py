"""The numbers by which a Parquet file names things (the enumerations of parquet.thrift)."""

INT32, INT64, FLOAT, DOUBLE, BYTE_ARRAY = 1, 2, 4, 5, 6
"""Physical types."""
UTF8, TIMESTAMP_MILLIS, TIMESTAMP_MICROS, INT_16 = 0, 9, 10, 16
"""What they may mean."""
REQUIRED, OPTIONAL = 0, 1
UNCOMPRESSED, SNAPPY, ZSTD = 0, 1, 6
DATA_PAGE, DICTIONARY_PAGE = 0, 2
PLAIN, PLAIN_DICTIONARY, RLE, DELTA_BINARY_PACKED, RLE_DICTIONARY = 0, 2, 3, 5, 8
"""Encodings."""
