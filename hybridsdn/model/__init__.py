"""Plain typed data. Rates are bit/s and times are seconds."""
