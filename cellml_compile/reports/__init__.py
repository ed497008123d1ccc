"""What is drawn or typeset: pictures, LaTeX and the account that `explain` gives."""
