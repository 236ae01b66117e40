"""A price interval and the Greeks of an option, in one call."""
