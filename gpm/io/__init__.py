"""One small reader per format, converters for other libraries, and writers."""
