"""From many runs to a paper: experiments, their folders and exports, and tuning."""
