"""The three studies of Ignatiadis and Wager (2019), each one command."""
