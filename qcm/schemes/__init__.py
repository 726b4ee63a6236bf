"""Tables, quadratures and order conditions: data and algebra, no solver."""
