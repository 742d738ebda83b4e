"""The numbers by which a Parquet file names things (the enumerations of parquet.thrift)."""

INT32, INT64, DOUBLE, BYTE_ARRAY = 1, 2, 5, 6
"""Physical types."""
UTF8, TIMESTAMP_MICROS, INT_16 = 0, 10, 16
"""What they may mean."""
REQUIRED = 0
UNCOMPRESSED, ZSTD = 0, 6
DATA_PAGE, DICTIONARY_PAGE = 0, 2
PLAIN, PLAIN_DICTIONARY, RLE, DELTA_BINARY_PACKED, RLE_DICTIONARY = 0, 2, 3, 5, 8
"""Encodings."""
