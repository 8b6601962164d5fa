#!/bin/sh
awk '{ printf "Index v\n0 0.5\n1 %.7e\n\f\nIndex v\n2 %.7e\n3 1.0\n", 2 * $1, $1 }' deck
