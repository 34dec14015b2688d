"""MRI as it comes off the scanner, beside BART."""
