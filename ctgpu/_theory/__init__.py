"""The equations of L-CTSD, written once as terms."""
