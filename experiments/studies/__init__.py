"""The studies of Duan, Johndrow and Dunson, one to a file."""
