"""Gymnasium environments and their functional form."""
