"""Many variants of one cell, each paced and measured."""
