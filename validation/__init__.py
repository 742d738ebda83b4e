"""What good data is: signal screens and Great Expectations suites."""
