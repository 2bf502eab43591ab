"""How the damped system is solved: one file for each linear solver, behind one interface."""
