"""What several methods are built from. No method is declared here."""
