"""A simulated Wi-Fi channel between network namespaces."""
