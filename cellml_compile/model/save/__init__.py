"""`Model.save`: a model as one file of CellML 2.0."""
