"""Reconciliation: an ARX model whose input and output are both measured with error."""
