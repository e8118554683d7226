"""This package reads the files that users import, and writes those that they ask for."""
