import com.espertech.esper.common.client.*;
import com.espertech.esper.common.client.hook.exception.*;
import com.espertech.esper.runtime.client.*;
import com.fasterxml.jackson.databind.*;
import java.io.*;
import java.lang.reflect.Array;
import java.nio.charset.*;
import java.nio.file.*;
import java.util.*;

/**
 * Plays scenario files on Esper and prints them again with Esper's answers as the expectations.
 * See scripts/oracle for usage. A line "# oracle: ..." marks a case in which Esper itself failed.
 */
public final class Oracle {
    private static final ObjectMapper JSON = new ObjectMapper();
    private static final StringBuilder OUT = new StringBuilder();
    /** Recent modules, by the deployments that led to them: cases often begin alike, and compiling is slow. */
    private static final Map<List<String>, EPCompiled> COMPILED = new LinkedHashMap<>(16, 0.75f, true);
    private static boolean explain;
    private final Map<String, String> deployments = new HashMap<>();
    private final List<String> deployed = new ArrayList<>();
    private final List<String> history = new ArrayList<>();
    private final Rig rig = new Rig(config -> {
        config.getRuntime().getExceptionHandling().addClass(Faults.class);
        config.getRuntime().getExecution().setPrioritized(true);
    });

    public static final class Faults implements ExceptionHandlerFactory {
        @Override
        public ExceptionHandler getHandler(ExceptionHandlerFactoryContext context) {
            return fault -> OUT.append("# oracle: ").append(firstLine(fault.getThrowable())).append('\n');
        }
    }

    public static void main(String[] arguments) throws IOException {
        var files = new ArrayList<>(List.of(arguments));
        boolean update = files.remove("--update");
        explain = files.remove("--why");
        var stdout = new PrintStream(System.out, true, StandardCharsets.UTF_8);
        if (update && files.equals(List.of("-"))) {
            var names = new BufferedReader(new InputStreamReader(System.in, StandardCharsets.UTF_8));
            for (String name; (name = names.readLine()) != null; stdout.println(name)) rewrite(Path.of(name));
            return;
        }
        for (String name : files) {
            try {
                if (update) rewrite(Path.of(name));
                else stdout.print(answer(Path.of(name)));
            } catch (IOException problem) {
                String cause = problem instanceof CharacterCodingException ? "not UTF-8 text" : firstLine(problem);
                System.err.println("oracle: " + name + ": " + cause);
                System.exit(1);
            }
        }
    }

    private static void rewrite(Path file) throws IOException {
        Files.writeString(file, answer(file));
    }

    private static String answer(Path file) throws IOException {
        List<String> lines = Files.readString(file).replaceFirst("^\uFEFF", "").lines().toList();
        OUT.setLength(0);
        Oracle oracle = null;
        for (int i = 0; i < lines.size(); i++) {
            String line = lines.get(i);
            if (line.matches("([-+=] .*|!.*|# oracle: .*|# why: .*)")) continue;
            OUT.append(line).append('\n');
            var body = new StringBuilder();
            while (i + 1 < lines.size() && lines.get(i + 1).startsWith("  ")) {
                OUT.append(lines.get(++i)).append('\n');
                body.append(lines.get(i)).append('\n');
            }
            if (line.isBlank() || line.startsWith("#")) continue;
            String[] words = line.split(" ", 2);
            if (words[0].equals("case")) {
                if (oracle != null) oracle.close();
                oracle = new Oracle();
            } else if (oracle == null) {
                throw new IOException("a step comes before the first case: " + line);
            } else {
                oracle.step(words[0], words.length > 1 ? words[1] : "", body.toString(), file);
            }
        }
        if (oracle != null) oracle.close();
        return OUT.toString();
    }

    /** Stopping a runtime ends its context partitions; what they emit then answers no step. */
    private void close() {
        int answered = OUT.length();
        rig.close();
        OUT.setLength(answered);
    }

    private void step(String verb, String rest, String body, Path file) {
        try {
            switch (verb) {
                case "order" -> { }
                case "deploy" -> deploy(rest, body);
                case "load" -> deploy(rest, Files.readString(file.resolveSibling(rest)));
                case "undeploy" -> {
                    history.add("undeploy " + rest);
                    rig.runtime.getDeploymentService().undeploy(deployments.get(rest));
                    deployed.remove(deployments.remove(rest));
                }
                case "at" -> rig.runtime.getEventService().advanceTimeSpan(Long.parseLong(rest));
                case "send" -> send(rest.split(" ", 2));
                case "query" -> {
                    var rows = rig.runtime.getFireAndForgetService().executeQuery(rig.compileQuery(rest + "\n" + body));
                    boolean reads = !(rest + body).strip().toLowerCase().matches("(?s)(context\\s+\\w+\\s+)?(delete|update|insert)\\b.*");
                    if (reads) for (EventBean row : rows.getArray()) OUT.append("= ").append(text(row)).append('\n');
                }
                default -> throw new IllegalArgumentException("unknown step " + verb);
            }
        } catch (com.espertech.esper.compiler.client.EPCompileException | EPDeployException | EPUndeployException refusal) {
            OUT.append(explain ? "!\n# why: " + firstLine(refusal) + "\n" : "!\n");
        } catch (Exception | StackOverflowError | LinkageError fault) {
            OUT.append("# oracle: ").append(firstLine(fault)).append('\n');
        }
    }

    private EPCompiled compile(String epl) throws Exception {
        history.add(epl);
        EPCompiled module = COMPILED.get(history);
        if (module == null) COMPILED.put(List.copyOf(history), module = rig.compile(epl));
        if (COMPILED.size() > 8) COMPILED.remove(COMPILED.keySet().iterator().next());
        return module;
    }

    private void deploy(String name, String epl) throws Exception {
        history.add(name);
        EPDeployment deployment = rig.deploy(compile(epl));
        deployments.put(name, deployment.getDeploymentId());
        deployed.add(deployment.getDeploymentId());
        for (EPStatement statement : deployment.getStatements()) {
            if (!Rig.isNamed(statement)) continue;
            statement.addListener((inserted, removed, source, runtime) -> {
                print('+', source, inserted);
                print('-', source, removed);
            });
        }
    }

    private void print(char sign, EPStatement statement, EventBean[] rows) {
        if (rows == null) return;
        long now = rig.runtime.getEventService().getCurrentTime();
        try {
            for (EventBean row : rows) OUT.append(sign + " " + statement.getName() + " " + now + " " + text(row) + "\n");
        } catch (RuntimeException | LinkageError fault) {
            // Esper swallows what a listener throws, and the row would vanish without a trace.
            OUT.append("# oracle: unreadable row: ").append(firstLine(fault)).append('\n');
        }
    }

    private void send(String[] typeAndJson) throws Exception {
        for (String id : deployed) {
            EventType type = rig.runtime.getEventTypeService().getEventType(id, typeAndJson[0]);
            if (type == null) continue;
            EPEventService service = rig.runtime.getEventService();
            JsonNode json = JSON.readTree(typeAndJson[1]);
            switch (type.getMetadata().getApplicationType()) {
                case JSON -> service.sendEventJson(typeAndJson[1], type.getName());
                case OBJECTARR -> service.sendEventObjectArray(fields(type, json).values().toArray(), type.getName());
                default -> service.sendEventMap(fields(type, json), type.getName());
            }
            return;
        }
        throw new IllegalArgumentException("no type " + typeAndJson[0]);
    }

    private static Object event(EventType type, JsonNode json) {
        Map<String, Object> fields = fields(type, json);
        return type.getUnderlyingType() == Object[].class ? fields.values().toArray() : fields;
    }

    private static Map<String, Object> fields(EventType type, JsonNode json) {
        var event = new LinkedHashMap<String, Object>();
        for (String name : type.getPropertyNames()) {
            JsonNode value = json.get(name);
            FragmentEventType nested = type.getFragmentType(name);
            if (value == null || value.isNull()) {
                event.put(name, null);
            } else if (nested == null || nested.isNative()) {
                event.put(name, JSON.convertValue(value, (Class<?>) type.getPropertyType(name)));
            } else if (nested.isIndexed()) {
                var items = (Object[]) Array.newInstance(nested.getFragmentType().getUnderlyingType(), value.size());
                Arrays.setAll(items, i -> event(nested.getFragmentType(), value.get(i)));
                event.put(name, items);
            } else {
                event.put(name, event(nested.getFragmentType(), value));
            }
        }
        return event;
    }

    private static String text(EventBean row) {
        if (row == null) OUT.append("# oracle: a null row\n");
        return JSON.valueToTree(plain(row)).toString();
    }

    /** Reduces Esper's values to maps, lists and scalars; a value with no such form faults the case. */
    private static Object plain(Object value) {
        if (value instanceof EventBean bean) {
            var row = new LinkedHashMap<String, Object>();
            for (String name : bean.getEventType().getPropertyNames()) row.put(name, plain(bean.get(name)));
            return row;
        }
        if (value instanceof Map<?, ?> map) {
            var row = new LinkedHashMap<String, Object>();
            map.forEach((key, item) -> row.put(String.valueOf(key), plain(item)));
            return row;
        }
        if (value instanceof Collection<?> items) return plain(items.toArray());
        if (value != null && value.getClass().isArray()) {
            var items = new ArrayList<Object>();
            for (int i = 0; i < Array.getLength(value); i++) items.add(plain(Array.get(value, i)));
            return items;
        }
        if (value instanceof Double || value instanceof Float) {
            return Double.isFinite(((Number) value).doubleValue()) ? value : null;
        }
        if (value == null || value instanceof Number || value instanceof String || value instanceof Boolean) return value;
        OUT.append("# oracle: no JSON form for ").append(value.getClass().getName()).append('\n');
        return null;
    }

    private static String firstLine(Throwable problem) {
        String text = String.valueOf(problem.getMessage()).replaceAll("\\s+", " ");
        return problem.getClass().getSimpleName() + ": " + text.substring(0, Math.min(text.length(), 240));
    }
}
