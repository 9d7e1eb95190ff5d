"""Reading and checking what users pass. No other folder knows pandas, masks or dates."""
