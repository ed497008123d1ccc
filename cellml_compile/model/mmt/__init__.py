"""Myokit's models: `.mmt` files, and `myokit.Model` objects. Myokit parses them, and is imported only then."""
