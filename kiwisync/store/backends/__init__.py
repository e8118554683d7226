"""What differs between SQLite and PostgreSQL. Nothing else in kiwisync asks which of them it has."""
