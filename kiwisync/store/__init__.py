"""This package compares records with the tables and writes the difference. It knows no vendor."""
