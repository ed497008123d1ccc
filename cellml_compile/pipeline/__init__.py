"""From a model and settled settings to a cached library."""
