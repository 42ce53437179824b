"""R's ctmle and tmle, and the methods of the C-TMLE papers."""
