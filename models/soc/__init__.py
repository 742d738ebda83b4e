"""State of charge, time to empty and available power, by particle filter.

After C. A. Inostroza Pizarro (2016), Universidad de Chile; numbers in brackets are that thesis's
equations. Current is positive on charge, which is the opposite of the thesis.
"""
