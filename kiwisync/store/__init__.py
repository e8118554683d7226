"""Store: compare records with the tables and write the difference. It knows no vendor."""
