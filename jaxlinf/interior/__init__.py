"""The interior-point methods: one state, one Newton system, one driver."""
