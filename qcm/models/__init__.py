"""What users write: validated, immutable descriptions of physical systems."""
