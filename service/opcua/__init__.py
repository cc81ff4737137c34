"""The OPC UA client side. A scan sees only `Channel` and `Tag`."""
