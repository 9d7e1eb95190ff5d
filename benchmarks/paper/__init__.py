"""The experiments of Oliveira and Lyra (2004), section 5."""
