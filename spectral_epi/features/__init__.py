"""One folder for each feature, with its public function, solver, result and plot."""
