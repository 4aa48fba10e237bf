"""What a reconstruction needs to know first: noise, coils, support, field and R2*."""
