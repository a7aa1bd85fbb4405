"""The built-in models; `jaxga.models` exports them."""
