"""Python builds: steppers that another project lists in its pyproject.toml and ships in its wheel."""
