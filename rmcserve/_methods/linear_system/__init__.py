"""Methods for large sparse systems y' = A y + b, by random walks on the matrix.

rows               measures how fast a weight grows in each row, and which rows a walk can reach
walks              lists the walks that give the estimates, along A's rows or its columns
pilots             chooses the rates of each walk, and measures how much weight it can gain
envelope           bounds how large a walk that was never seen could be
ulam_von_neumann   the method `walk`: chooses the direction, and runs
"""
