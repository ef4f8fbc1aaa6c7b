"""UDP: unicast, multicast or broadcast, on whatever network the host has."""
