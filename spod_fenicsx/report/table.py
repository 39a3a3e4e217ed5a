def results_table(results):
    return "\n".join(f"{n:15} {e['mean_cost']} share {e['share']} excess {e['excess']} late {e['final_state_cost']} {e['flags']} {e.get('design')}" for n, e in results["controllers"].items())
