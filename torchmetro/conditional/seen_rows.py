class SeenRows:
    def __init__(self,*a): pass
    def note(self,*a): pass
    def doubts(self,p): return []
