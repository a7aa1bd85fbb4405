"""The dashboard: GOSET's control panel as a local web page. See docs/dashboard.md."""
