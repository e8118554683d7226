"""These modules carry out the commands, and print nothing. The command line and the Python API both call them."""
