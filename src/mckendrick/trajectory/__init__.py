"""Solutions in time. engines.py has the interface, ode/ and cohorts/ the two methods behind it."""
