"""From a file to rows and fields: compression, encodings, delimiters and headers."""
