"""R's formula language. It knows nothing of treatments or outcomes."""
