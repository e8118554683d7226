"""The fault soak.

world      the platforms, which keep changing, and what is true of them
releases   the versions of kiwisync that run, with their waits cut short
inside     the faults that must be planted inside kiwisync's processes
processes  kiwisync's processes, and their upgrade
faults     the faults that strike them
trial      one seed on one database, from the first sync to the verdict
verdict    every table and the views of money and MRR, held to that truth
"""
