"""The files that users bring and get: tables, protocols and states."""
