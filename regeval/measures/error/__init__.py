"""The error of a registration in millimetres, estimated from its two images alone."""
