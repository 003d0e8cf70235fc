class Heuristics:
    def __init__(self, context):
        pass

    def at_node(self, node):
        pass

    def search_elsewhere(self, observers):
        pass
