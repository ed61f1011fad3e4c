"""The command line. options.py declares the commands, and only the invoked command's module is imported."""
