"""The running service: config, loops, the scan, the OPC UA link and the store. Nothing here is public."""
