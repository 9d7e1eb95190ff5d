"""jaxlinf beside a compiled simplex and every peer."""
