"""What can be known of the CUDA path without a card. `make card-check` needs one."""
