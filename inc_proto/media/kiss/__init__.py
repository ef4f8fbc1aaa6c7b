"""Packet radio and LoRa through a KISS modem, over TCP or a serial port."""
