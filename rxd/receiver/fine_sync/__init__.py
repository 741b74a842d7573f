"""Stage 4: follows a locked burst through its data, and gives each symbol's likelihoods."""
