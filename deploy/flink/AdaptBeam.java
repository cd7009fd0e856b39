import static net.bytebuddy.matcher.ElementMatchers.isConstructor;
import static net.bytebuddy.matcher.ElementMatchers.takesArgument;

import java.io.File;
import java.net.InetAddress;
import java.net.InetSocketAddress;
import java.net.SocketAddress;
import java.net.URL;
import java.net.URLClassLoader;
import java.util.ArrayList;
import java.util.List;
import net.bytebuddy.ByteBuddy;
import net.bytebuddy.asm.Advice;

/**
 * Writes a changed copy of the class with which Beam builds its gRPC servers, so that they bind loopback.
 *
 * <p>The servers that each TaskManager opens for its Python workers listen on every interface, and take requests from
 * anyone. No option changes that.
 *
 * <p>Arguments: the builder's class name, and the jar to write. It fails unless the copy does bind loopback.
 */
public class AdaptBeam {
  @Advice.OnMethodEnter
  static void bindLoopback(@Advice.Argument(value = 0, readOnly = false) SocketAddress address) {
    if (address instanceof InetSocketAddress) {
      address = new InetSocketAddress(InetAddress.getLoopbackAddress(), ((InetSocketAddress) address).getPort());
    }
  }

  public static void main(String[] arguments) throws Exception {
    var jar = new File(arguments[1]);
    new ByteBuddy()
        .redefine(Class.forName(arguments[0], false, AdaptBeam.class.getClassLoader()))
        .visit(Advice.to(AdaptBeam.class).on(isConstructor().and(takesArgument(0, SocketAddress.class))))
        .make()
        .toJar(jar);
    var address = addressOfAServer(arguments[0], jar);
    if (!address.getAddress().isLoopbackAddress()) {
      System.err.println("The changed " + arguments[0] + " would still listen on " + address + ".");
      System.exit(1);
    }
  }

  /** Advice that fits no constructor changes nothing, in silence. So ask the copy; no port is opened. */
  static InetSocketAddress addressOfAServer(String name, File jar) throws Exception {
    var urls = new ArrayList<>(List.of(jar.toURI().toURL()));
    for (var entry : System.getProperty("java.class.path").split(File.pathSeparator)) {
      urls.add(new File(entry).toURI().toURL());
    }
    var builder = new URLClassLoader(urls.toArray(new URL[0]), ClassLoader.getPlatformClassLoader()).loadClass(name);
    var addresses = builder.getDeclaredField("listenAddresses");
    addresses.setAccessible(true);
    return (InetSocketAddress) ((List<?>) addresses.get(builder.getMethod("forPort", int.class).invoke(null, 0))).get(0);
  }
}
