"""A step test on a live loop, from the request to a proposal that an engineer may accept."""
