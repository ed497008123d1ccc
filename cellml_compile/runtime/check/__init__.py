"""The check of fixed steps against a reference, as they run."""
