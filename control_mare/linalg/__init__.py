"""Dense linear algebra: the DARE bindings, Stein equations, scaling and spectra."""
