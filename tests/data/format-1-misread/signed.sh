#!/bin/sh
awk '{ printf "y = %.7e\n", $1 }' deck
